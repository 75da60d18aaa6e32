<!-- Joins fastdds_2.xml or fastdds_3.xml in the gateway. -->
<transport_descriptors>
  <transport_descriptor>
    <transport_id>udp</transport_id>
    <type>UDPv4</type>
    <!-- A full socket drops the datagram. By default it holds up every thread that sends. -->
    <non_blocking_send>true</non_blocking_send>
    <!-- Processes looked for on each static peer, as ROS has it. -->
    <maxInitialPeersRange>32</maxInitialPeersRange>
  </transport_descriptor>
</transport_descriptors>
<participant profile_name="gateway" is_default_profile="true">
  <rtps>
    <userTransports>
      <transport_id>udp</transport_id>
    </userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
    <!-- One Ethernet frame: a lost IP fragment would take the whole datagram with it. The
         transport's own maxMessageSize would also cut short what others send. -->
    <propertiesPolicy>
      <properties>
        <property><name>fastdds.max_message_size</name><value>1400</value></property>
      </properties>
    </propertiesPolicy>
  </rtps>
</participant>
