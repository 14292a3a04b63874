! A source and two lines, to which each case adds one feature.
Clear
New Circuit.tiny basekv=12.47 mvasc3=200 mvasc1=150
New LineCode.overhead nphases=3 r1=0.3 x1=0.6 r0=0.8 x0=1.9 c1=10 c0=5 units=km
New Line.first bus1=sourcebus bus2=a linecode=overhead length=2 units=km
New Line.second bus1=a bus2=b linecode=overhead length=3 units=km
New Load.town bus1=b.1 phases=1 kv=7.2 kw=500 kvar=200
New PVSystem.roof bus1=b.2 phases=1 kv=7.2 kva=300 pmpp=280 irradiance=0.5
