<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <!-- For Gadgetron: gives each slice, with a copy of the noise readouts, to one of several gpjc servers.
       The program named in GADGETRON_REMOTE_WORKER_COMMAND lists them. -->
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="gadgets.gadgetron" target="share_noise"/>
      <configuration/>
    </external>
    <distributed>
      <readers>
        <reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader>
      </readers>
      <writers>
        <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
      </writers>
      <distributor>
        <dll>gadgetron_core_distributed</dll>
        <classname>AcquisitionDistributor</classname>
        <property name="parallel_dimension" value="slice"/>
      </distributor>
      <stream>
        <gadget>
          <name>Calibration</name>
          <dll>gpjc_stream</dll>
          <classname>CalibrationGadget</classname>
          <property name="peer" value="gadgetron"/>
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
      </stream>
    </distributed>
  </stream>
</configuration>
