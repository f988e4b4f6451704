"""What an estimator must know of a problem, in one record, and the examinations that fill it in."""
