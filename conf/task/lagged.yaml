name: lagged
file: null # text, xlsx, NPY, MAT, HDF5, NWB, Parquet, EDF and more; a row for each sample
lag: auto # scans them; or a number of samples; null weights the lags by the rule
surrogates: 199
level: 0.05
white: false # true draws the boundary for white channels, not for the recording's own spectrum
rate: null # samples in a second, where the file does not tell

transpose: false
columns: null # names, or positions from 0
variable: null # the array or sheet, where a file has several
transform: null # difference or log_return
missing: error # or interpolate, drop (the rows), drop_channels
constant: error # or drop
header: null # its row number, or 0 for none; null finds it
delimiter: null # comma, semicolon, tab, space or bar
decimal: null # point or comma
encoding: null
trial: null # the column that tells trials apart, unless it is named like trial
axes: null # of an array, such as [channel,sample,trial]
