name: linear # the patterns as they are
