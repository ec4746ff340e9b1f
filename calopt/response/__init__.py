"""Second phases, nonresponse and volunteers: rows that are there by a chance."""
