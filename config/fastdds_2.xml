<?xml version="1.0" encoding="UTF-8"?>
<!-- fastdds_3.xml as Fast DDS 2, that of ROS 2 Jazzy, spells it. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <data_writer profile_name="stream" is_default_profile="true">
    <qos>
      <disable_heartbeat_piggyback>true</disable_heartbeat_piggyback>
    </qos>
    <times>
      <heartbeatPeriod>
        <sec>0</sec>
        <nanosec>250000000</nanosec>
      </heartbeatPeriod>
      <nackSupressionDuration>
        <sec>0</sec>
        <nanosec>100000000</nanosec>
      </nackSupressionDuration>
    </times>
  </data_writer>
</profiles>
