"""The models that users give: of one stage, of two, or of many."""
