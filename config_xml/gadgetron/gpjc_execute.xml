<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <!-- For Gadgetron: starts one Python module that runs the whole chain. -->
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>TextReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="gadgets.gadgetron" target="run_chain"/>
      <writers>
        <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
        <writer><dll>gadgetron_core_writers</dll><classname>WaveformWriter</classname></writer>
        <writer><dll>gadgetron_core_writers</dll><classname>TextWriter</classname></writer>
      </writers>
      <configuration>
        <property name="chain" value="default.xml"/>
      </configuration>
    </external>
  </stream>
</configuration>
