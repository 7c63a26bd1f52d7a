"""One conclusion for each question, from the evidence that is valid for its kind of factor."""
