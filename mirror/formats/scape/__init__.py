"""The SCAPE object model and its documents, as a view of the one package model."""
