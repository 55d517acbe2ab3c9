"""Problems with known answers, and the judges of a solution. The tests and `bench/` share them."""
