"""The simulation study of Dumitrescu, Qian and Rao."""
