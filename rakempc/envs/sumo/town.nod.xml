<!-- The junctions of our town: lights, stop signs, priority roads, right before left, a roundabout. -->
<nodes>
  <node id="mill" x="0" y="0" type="priority"/>
  <node id="market" x="120" y="0" type="traffic_light"/>
  <node id="station" x="240" y="0" type="priority_stop"/>
  <node id="school" x="0" y="110" type="right_before_left"/>
  <node id="church" x="120" y="110" type="priority"/>
  <node id="park" x="240" y="110" type="priority"/>
  <node id="ring_n" x="120" y="-94" type="priority"/>
  <node id="ring_w" x="104" y="-110" type="priority"/>
  <node id="ring_s" x="120" y="-126" type="priority"/>
  <node id="ring_e" x="136" y="-110" type="priority"/>
  <node id="farm" x="0" y="-110" type="priority"/>
  <node id="depot" x="240" y="-110" type="priority"/>
  <node id="west" x="-100" y="0"/>
  <node id="east" x="340" y="0"/>
  <node id="north" x="120" y="200"/>
  <node id="south" x="120" y="-210"/>
  <node id="northwest" x="-80" y="110"/>
  <node id="northeast" x="320" y="150"/>
  <node id="hill" x="0" y="190"/>
  <node id="southwest" x="-70" y="-150"/>
  <node id="southeast" x="320" y="-110"/>
</nodes>
