"""What a solve minimizes: the data term, a penalty and a constraint."""
