<?xml version="1.0" encoding="UTF-8"?>
<!-- Stores a noise scan for the later scans whose headers name it. Returns no image. -->
<configuration>
  <version>2</version>
  <stream>
    <gadget>
      <name>Noise</name>
      <dll>gpjc_stream</dll>
      <classname>NoiseAdjustGadget</classname>
    </gadget>
  </stream>
</configuration>
