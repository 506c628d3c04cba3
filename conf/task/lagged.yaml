name: lagged
file: null # text, xlsx, NPY, MAT, HDF5, NWB, Parquet, EDF and more; a row for each sample; or spikes, also as a Kilosort folder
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
trial: null # the column that tells trials apart, unless it is named like trial; none makes all one stretch
axes: null # of an array, such as [channel,sample,trial]
layout: null # a table's rows: wide (a sample each), spikes, or long (one channel at one time); null finds it
bin_width: null # seconds, for spikes; null chooses one, and says which
time_unit: null # of spike times, where the file does not say: s, ms, us or min
sample_rate: null # or, for spike times that count samples, how many there are in a second
