name: plain # the cell that activation and network.form give
_target_: null # or your own class, as module.Class; add its arguments as +cell.key=value
