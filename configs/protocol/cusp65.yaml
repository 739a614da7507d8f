name: cusp65
