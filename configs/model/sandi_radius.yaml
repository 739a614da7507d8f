# sandi with r_s and D_s both free: the ridge that C_s removes.
name: sandi_radius
