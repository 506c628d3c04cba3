name: projection # for patterns that resemble each other
