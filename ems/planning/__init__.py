"""The optimisation problems of one plan: each device's, the site's, and all of them as one."""
