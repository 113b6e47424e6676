"""CGMM, continuous updating, empirical likelihood and C-AMLE, from features alone."""
