! Line codes that the models in this folder share.
New LineCode.three nphases=3 units=km
~ rmatrix=[0.29 | 0.10 0.30 | 0.09 0.10 0.29] xmatrix=[0.67 | 0.31 0.65 | 0.24 0.26 0.66]
~ cmatrix=[9.5 | -3.0 9.0 | -1.9 -1.2 8.6]
New LineCode.two nphases=2 units=km rmatrix=[0.82 | 0.13 0.83] xmatrix=[0.84 | 0.29 0.85] cmatrix=[7.7 | -1.5 7.6]
New LineCode.one nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7.4]
