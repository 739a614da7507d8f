recipe: simulate
