<?xml version="1.0" encoding="UTF-8"?>
<!--
  Free diffusion in a red blood cell, after Lindén et al., Bioinformatics 32:2394 (2016).
  The surface was made by make_erythrocyte.py. Any closed STL, OBJ or PLY surface can take its place.
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:MesoRD="http://www.icm.uu.se" level="2" version="4">
  <model id="erythrocyte">
    <listOfUnitDefinitions>
      <unitDefinition id="nm">
        <listOfUnits><unit kind="metre" scale="-9"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>

    <listOfCompartments>
      <compartment id="cell">
        <annotation><MesoRD:csg>
          <MesoRD:mesh file="erythrocyte.obj" units="nm"/>
        </MesoRD:csg></annotation>
      </compartment>
    </listOfCompartments>

    <listOfSpecies>
      <species id="A" name="A" compartment="cell" initialAmount="70" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cell" rate="D"/>
        </MesoRD:species></annotation>
      </species>
    </listOfSpecies>

    <listOfParameters>
      <parameter id="D" value="2" units="um2ps"/>
    </listOfParameters>
  </model>
</sbml>
