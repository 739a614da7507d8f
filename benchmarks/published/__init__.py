"""The results of Jallais 2022 and Coelho 2019, and comparisons with other packages."""
