name: cumulants
