<?xml version="1.0" encoding="UTF-8"?>
<!-- FISTA with total-variation and wavelet terms, for any sampling. -->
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
      <property name="compression" value="joint"/>
      <property name="compression_factor" value="auto"/>
    </gadget>
    <gadget>
      <name>Reconstruction</name>
      <dll>gpjc_stream</dll>
      <classname>ReconstructionGadget</classname>
      <property name="solver" value="fista"/>
    </gadget>
  </stream>
</configuration>
