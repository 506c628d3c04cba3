name: none # the field is linear in the overlaps
