<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS on shared memory alone, with queues that outlast a busy moment at 500 Hz. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>2097152</segment_size>
      <port_queue_capacity>8192</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="local" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>shared_memory</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
  <data_writer profile_name="prompt_repair" is_default_profile="true">
    <!-- A lost message is sent again after one heartbeat; the default is 3 s. -->
    <times>
      <heartbeat_period>
        <sec>0</sec>
        <nanosec>250000000</nanosec>
      </heartbeat_period>
    </times>
  </data_writer>
</profiles>
