"""Products on a row range of a dense or sparse block."""
