"""The paper's error estimators, and the safeguards that add to them."""
