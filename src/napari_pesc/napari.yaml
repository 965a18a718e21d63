name: napari-pesc
# napari names a dock by this from its menus, and by `name` from code. If they differ, it opens two.
display_name: napari-pesc
categories: [Image Processing]
contributions:
  commands:
    - id: napari-pesc.deconvolve
      title: Deconvolve (PESC)
      python_name: napari_pesc.widgets.deconvolve.widget:Deconvolve
    - id: napari-pesc.batch
      title: Deconvolve a folder
      python_name: napari_pesc.widgets.batch.widget:Batch
    - id: napari-pesc.make_psf
      title: Make PSF
      python_name: napari_pesc.widgets.make_psf.widget:MakePsf
    - id: napari-pesc.simulate
      title: Simulate blur and noise
      python_name: napari_pesc.widgets.simulate:Simulate
    - id: napari-pesc.compare
      title: Compare before and after
      python_name: napari_pesc.widgets.compare.widget:Compare
    - id: napari-pesc.measure
      title: Measure and report
      python_name: napari_pesc.widgets.measure.widget:Measure
    - id: napari-pesc.sample_photo
      title: Blurred photo (2-D)
      python_name: napari_pesc._samples:photo
    - id: napari-pesc.sample_fluorescence
      title: Widefield fluorescence (3-D)
      python_name: napari_pesc._samples:fluorescence
    - id: napari-pesc.sample_confocal
      title: Confocal fluorescence (3-D)
      python_name: napari_pesc._samples:confocal
    - id: napari-pesc.sample_mri
      title: MRI phantom (2-D)
      python_name: napari_pesc._samples:mri
    - id: napari-pesc.get_reader
      title: Open microscopy and MRI files
      python_name: napari_pesc._napari_files:get_reader
    - id: napari-pesc.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_pesc._napari_files:write_layer
    - id: napari-pesc.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_pesc._napari_files:write_layer
    - id: napari-pesc.write_nifti
      title: Save as NIfTI
      python_name: napari_pesc._napari_files:write_layer
  sample_data:
    - command: napari-pesc.sample_photo
      key: photo
      display_name: Blurred photo (2-D)
    - command: napari-pesc.sample_fluorescence
      key: fluorescence
      display_name: Widefield fluorescence (3-D)
    - command: napari-pesc.sample_confocal
      key: confocal
      display_name: Confocal fluorescence (3-D)
    - command: napari-pesc.sample_mri
      key: mri
      display_name: MRI phantom (2-D)
  readers:
    - command: napari-pesc.get_reader
      filename_patterns: [
        "*.tiff", "*.tif", "*.btf", "*.lsm", "*.zarr", "*.nii.gz", "*.nii", "*.hdr.gz", "*.hdr",
        "*.img.gz", "*.img", "*.mgz", "*.mgh", "*.dcm", "*.dicom", "*.ima", "*.png", "*.jpg",
        "*.jpeg", "*.npy", "*.nd2", "*.lif", "*.czi", "*.dv", "*.r3d", "*.ims", "*.stk",
      ]
      accepts_directories: true
  writers:
    - command: napari-pesc.write_ome_tiff
      display_name: OME-TIFF
      layer_types: [image]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-pesc.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [image]
      filename_extensions: [".ome.zarr"]
    - command: napari-pesc.write_nifti
      display_name: NIfTI
      layer_types: [image]
      filename_extensions: [".nii.gz", ".nii"]
  widgets:
    - command: napari-pesc.deconvolve
      display_name: Deconvolve
    - command: napari-pesc.make_psf
      display_name: Make PSF
    - command: napari-pesc.simulate
      display_name: Simulate
    - command: napari-pesc.compare
      display_name: Compare
    - command: napari-pesc.measure
      display_name: Measure
    - command: napari-pesc.batch
      display_name: Batch
  menus:
    napari/layers/visualize:
      - command: napari-pesc.compare
    napari/layers/measure:
      - command: napari-pesc.measure
    napari/layers/filter:
      - command: napari-pesc.deconvolve
      - command: napari-pesc.make_psf
      - command: napari-pesc.simulate
