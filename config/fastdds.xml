<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's default shared memory is 512 kB for each process, so most large images are lost in it.
     env.sh selects this profile, or a copy that is bound to loopback.
     It is the publisher that needs it: start camera drivers with it too. -->
<dds xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>images</transport_id>
        <type>SHM</type>
        <segment_size>268435456</segment_size>
        <port_queue_capacity>4096</port_queue_capacity>
      </transport_descriptor>
      <transport_descriptor>
        <transport_id>network</transport_id>
        <type>UDPv4</type>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="p365" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>images</transport_id>
          <transport_id>network</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
    <!-- A reliable message that was missed is sent again after a heartbeat, by default up to 3 s later. -->
    <data_writer profile_name="p365" is_default_profile="true">
      <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
      <times>
        <heartbeatPeriod>
          <sec>0</sec>
          <nanosec>100000000</nanosec>
        </heartbeatPeriod>
      </times>
    </data_writer>
  </profiles>
</dds>
