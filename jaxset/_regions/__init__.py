"""The feasible sets that users build. Pickles name these modules, so their classes stay here."""
