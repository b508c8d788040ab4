<?xml version="1.0" encoding="UTF-8"?>
<!-- The default chain, returning uint16 images with the attributes that a scanner displays. -->
<configuration>
  <version>2</version>
  <stream>
    <gadget>
      <name>Calibration</name>
      <dll>gpjc_stream</dll>
      <classname>CalibrationGadget</classname>
    </gadget>
    <gadget>
      <name>Compression</name>
      <dll>gpjc_stream</dll>
      <classname>CompressionGadget</classname>
    </gadget>
    <gadget>
      <name>Reconstruction</name>
      <dll>gpjc_stream</dll>
      <classname>ReconstructionGadget</classname>
    </gadget>
    <gadget>
      <name>Scanner</name>
      <dll>gpjc_stream</dll>
      <classname>ScannerGadget</classname>
    </gadget>
  </stream>
</configuration>
