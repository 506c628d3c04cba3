name: figure # chosen by experiment=NAME
duration: 1.5 # seconds, of the figure's main runs
