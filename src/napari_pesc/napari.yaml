name: napari-pesc
display_name: PESC deconvolution
categories: [Image Processing]
contributions:
  commands:
    - id: napari-pesc.sample_photo
      title: Blurred photo (2-D)
      python_name: napari_pesc._samples:photo
    - id: napari-pesc.sample_fluorescence
      title: Widefield fluorescence (3-D)
      python_name: napari_pesc._samples:fluorescence
    - id: napari-pesc.sample_mri
      title: MRI phantom (2-D)
      python_name: napari_pesc._samples:mri
  sample_data:
    - command: napari-pesc.sample_photo
      key: photo
      display_name: Blurred photo (2-D)
    - command: napari-pesc.sample_fluorescence
      key: fluorescence
      display_name: Widefield fluorescence (3-D)
    - command: napari-pesc.sample_mri
      key: mri
      display_name: MRI phantom (2-D)
