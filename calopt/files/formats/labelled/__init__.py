"""The files of SPSS, Stata, SAS and R, whose columns have labels and missing codes."""
