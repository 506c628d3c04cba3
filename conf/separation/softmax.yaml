name: softmax # the rule acts on softmax(beta * overlaps), as in a modern Hopfield network
beta: 10.0
