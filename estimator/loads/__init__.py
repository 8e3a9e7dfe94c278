"""Statistical models of the customers' loads, which the methods and the bad-data tests share."""
