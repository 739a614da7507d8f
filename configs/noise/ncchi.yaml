# Sum of squares over the coils; set noise.coils to their effective number.
kind: ncchi
coils: ???
