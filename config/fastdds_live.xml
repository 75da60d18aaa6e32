<!-- Joins fastdds_2.xml or fastdds_3.xml in a flight that waits for no node. -->
<transport_descriptors>
  <transport_descriptor>
    <transport_id>shared_memory</transport_id>
    <type>SHM</type>
    <segment_size>1048576</segment_size>
    <!-- A port can stall for a third of this. The default of 1 s outlasts the board's watchdog. -->
    <healthy_check_timeout_ms>120</healthy_check_timeout_ms>
  </transport_descriptor>
</transport_descriptors>
<participant profile_name="live" is_default_profile="true">
  <rtps>
    <userTransports>
      <transport_id>shared_memory</transport_id>
    </userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
  </rtps>
</participant>
