name: hebbian
neurons: 4000
alpha: 0.01 # patterns for each neuron
batch: 30
tau: 0.01 # seconds
distribution: rademacher # or gaussian
sequences: 1
cyclic: true
form: current # or rate
disorder: 0.0 # adds Gaussian couplings of variance disorder^2 / neurons, which makes J dense
patterns_file: null # your own: a table, an array or a folder of images. It sets neurons and alpha
patterns_threshold: auto # values above it become 1, the others -1; auto does so for images only, and null never
