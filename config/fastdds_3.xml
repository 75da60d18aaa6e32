<?xml version="1.0" encoding="UTF-8"?>
<!-- Reliable topics at 500 Hz that cost little more than best-effort ones. -->
<profiles xmlns="http://www.eprosima.com">
  <data_writer profile_name="stream" is_default_profile="true">
    <qos>
      <!-- A full history would otherwise ask every reader to acknowledge every message. -->
      <disable_heartbeat_piggyback>true</disable_heartbeat_piggyback>
    </qos>
    <times>
      <!-- A lost message is sent again after one heartbeat; the default is 3 s. -->
      <heartbeat_period>
        <sec>0</sec>
        <nanosec>250000000</nanosec>
      </heartbeat_period>
      <!-- At the default of zero, every message wakes the timer thread once for each reader. -->
      <nack_supression_duration>
        <sec>0</sec>
        <nanosec>100000000</nanosec>
      </nack_supression_duration>
    </times>
  </data_writer>
</profiles>
