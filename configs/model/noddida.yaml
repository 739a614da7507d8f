name: noddida
