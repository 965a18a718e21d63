name: napari-pesc
display_name: PESC deconvolution
categories: [Image Processing]
contributions: {}
