for (const table of document.querySelectorAll("table.sortable")) {
  const body = table.tBodies[0];
  const original = [...body.rows];
  const collator = new Intl.Collator("en", { numeric: true });
  for (const button of table.tHead.querySelectorAll("button")) {
    const heading = button.parentElement;
    const numeric = heading.classList.contains("n");
    const key = (row) => {
      const cell = row.cells[heading.cellIndex];
      return numeric ? cell.dataset.value : cell.textContent.trim() || undefined;
    };
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keyed = original.map((row) => [key(row), row]);
      keyed.sort(([a], [b]) => {
        // What is not known goes last, in either direction.
        if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
        return sign * (numeric ? a - b : collator.compare(a, b));
      });
      body.append(...keyed.map(([, row]) => row));
    });
  }
}
