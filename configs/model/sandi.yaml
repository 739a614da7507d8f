name: sandi
