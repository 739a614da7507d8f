name: cusp90
