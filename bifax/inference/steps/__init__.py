"""The steps that the samplers are composed of. Inside them a factor is a row: loadings are factor x variable."""
