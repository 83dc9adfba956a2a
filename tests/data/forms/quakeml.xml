<?xml version="1.0"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
 <eventParameters>
  <event publicID="e0">
   <origin publicID="early"><time><value>2000-01-01T00:00:00Z</value></time><longitude><value>0</value></longitude><latitude><value>0</value></latitude><depth><value>0</value></depth></origin>
   <origin publicID="final"><time><value>2016-02-01T00:00:00Z</value></time><longitude><value>-170.5</value></longitude><latitude><value>-20.25</value></latitude><depth><value>10500.0</value></depth></origin>
   <magnitude publicID="m1"><mag><value>1</value></mag><type>Mw</type></magnitude>
   <magnitude publicID="m2"><mag><value>5.1</value></mag><type>Mw</type></magnitude>
   <preferredOriginID>final</preferredOriginID><preferredMagnitudeID>m2</preferredMagnitudeID>
  </event>
  <event publicID="e1">
   <origin publicID="early"><time><value>2000-01-01T00:00:00Z</value></time><longitude><value>0</value></longitude><latitude><value>0</value></latitude><depth><value>0</value></depth></origin>
   <origin publicID="final"><time><value>2016-02-13T13:06:00Z</value></time><longitude><value>179.25</value></longitude><latitude><value>-21.5</value></latitude><depth><value>33000.0</value></depth></origin>
   <magnitude publicID="m1"><mag><value>1</value></mag><type>Mw</type></magnitude>
   <magnitude publicID="m2"><mag><value>6</value></mag><type>Mw</type></magnitude>
   <preferredOriginID>final</preferredOriginID><preferredMagnitudeID>m2</preferredMagnitudeID>
  </event>
  <event publicID="e2">
   <origin publicID="early"><time><value>2000-01-01T00:00:00Z</value></time><longitude><value>0</value></longitude><latitude><value>0</value></latitude><depth><value>0</value></depth></origin>
   <origin publicID="final"><time><value>2016-12-31T23:59:30.5Z</value></time><longitude><value>-179.75</value></longitude><latitude><value>-19.125</value></latitude><depth><value>250.0</value></depth></origin>
   <magnitude publicID="m1"><mag><value>1</value></mag><type>Mw</type></magnitude>
   <magnitude publicID="m2"><mag><value>4.75</value></mag><type>Mw</type></magnitude>
   <preferredOriginID>final</preferredOriginID><preferredMagnitudeID>m2</preferredMagnitudeID>
  </event>
 </eventParameters>
</q:quakeml>
