"""The parts of a formula's predictor. A kind of term is one class here."""
