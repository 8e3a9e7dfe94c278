"""The methods that the others are judged against."""
