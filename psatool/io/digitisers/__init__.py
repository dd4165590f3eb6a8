"""The files of bench digitisers: CAEN's WaveDump and CoMPASS, and PSI's DRS4."""
