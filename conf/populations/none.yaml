name: none # all neurons are of one type
