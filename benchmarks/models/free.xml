<?xml version="1.0" encoding="UTF-8"?>
<!-- Molecules that switch between a fast and a slow state, in a box. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:M="http://www.icm.uu.se" level="2" version="4">
  <model id="free">
    <listOfUnitDefinitions>
      <unitDefinition id="um"><listOfUnits><unit kind="metre" scale="-6"/></listOfUnits></unitDefinition>
      <unitDefinition id="ps"><listOfUnits><unit kind="second" exponent="-1"/></listOfUnits></unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="box">
        <annotation><M:csg><M:box x="length" y="width" z="height" units="um"/></M:csg></annotation>
      </compartment>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="box" initialAmount="188" substanceUnits="item">
        <annotation><M:species><M:diffusion compartment="box" rate="2.5" units="um2ps"/></M:species></annotation>
      </species>
      <species id="B" compartment="box" initialAmount="187" substanceUnits="item">
        <annotation><M:species><M:diffusion compartment="box" rate="0.01" units="um2ps"/></M:species></annotation>
      </species>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="length" value="2" units="um"/>
      <parameter id="width" value="1" units="um"/>
      <parameter id="height" value="1" units="um"/>
      <parameter id="k" value="10" units="ps"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="slow_down" reversible="false">
        <listOfReactants><speciesReference species="A"/></listOfReactants>
        <listOfProducts><speciesReference species="B"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>k</ci><ci>A</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="speed_up" reversible="false">
        <listOfReactants><speciesReference species="B"/></listOfReactants>
        <listOfProducts><speciesReference species="A"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>k</ci><ci>B</ci></apply></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
