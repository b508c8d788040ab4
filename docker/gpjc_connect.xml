<?xml version="1.0" encoding="UTF-8"?>
<!-- For compose.yaml, as `gpjc gadgetron` writes it for the server gpjc:9002 and compressed readouts. -->
<configuration>
  <version>2</version>
  <readers>
    <reader>
      <dll>gadgetron_mricore</dll>
      <classname>GadgetIsmrmrdAcquisitionMessageReader</classname>
    </reader>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>WaveformReader</classname>
    </reader>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>TextReader</classname>
    </reader>
  </readers>
  <writers>
    <writer>
      <dll>gadgetron_core_writers</dll>
      <classname>ImageWriter</classname>
    </writer>
  </writers>
  <stream>
    <external>
      <connect address="gpjc" port="9002" />
      <writers>
        <writer>
          <dll>gadgetron_core_writers</dll>
          <classname>AcquisitionWriter</classname>
        </writer>
        <writer>
          <dll>gadgetron_core_writers</dll>
          <classname>WaveformWriter</classname>
        </writer>
        <writer>
          <dll>gadgetron_core_writers</dll>
          <classname>TextWriter</classname>
        </writer>
      </writers>
      <configuration>
        <property name="chain" value="default.xml" />
      </configuration>
    </external>
  </stream>
</configuration>
