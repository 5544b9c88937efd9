<?xml version="1.0" encoding="UTF-8"?>
<!--
  A DNA-binding protein in E. coli. It diffuses fast everywhere, and in the nucleoid binds for 0.1 s on average.
  
  The cell is 3 um long, along x, and 1 um wide. The nucleoid is a rod of 2 um by 0.64 um in its middle.
  It takes up 27% of the volume, so that 45% of the molecules are bound at equilibrium.
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:MesoRD="http://www.icm.uu.se" level="2" version="4">
  <model id="two_state">
    <listOfUnitDefinitions>
      <unitDefinition id="um">
        <listOfUnits><unit kind="metre" scale="-6"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="degree">
        <listOfUnits><unit kind="radian" multiplier="0.017453292519943295"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="ps">
        <listOfUnits><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>

    <listOfCompartments>
      <compartment id="nucleoid">
        <annotation><MesoRD:csg>
          <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
            <MesoRD:union>
              <MesoRD:cylinder radius="0.32" height="1.36" units="um"/>
              <MesoRD:translation y="-0.68" units="um"><MesoRD:sphere radius="0.32" units="um"/></MesoRD:translation>
              <MesoRD:translation y="0.68" units="um"><MesoRD:sphere radius="0.32" units="um"/></MesoRD:translation>
            </MesoRD:union>
          </MesoRD:rotation>
        </MesoRD:csg></annotation>
      </compartment>
      <compartment id="cytoplasm">
        <annotation><MesoRD:csg>
          <MesoRD:difference>
            <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
              <MesoRD:union>
                <MesoRD:cylinder radius="0.5" height="2" units="um"/>
                <MesoRD:translation y="-1" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
                <MesoRD:translation y="1" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
              </MesoRD:union>
            </MesoRD:rotation>
            <MesoRD:compartment id="nucleoid"/>
          </MesoRD:difference>
        </MesoRD:csg></annotation>
      </compartment>
    </listOfCompartments>

    <listOfSpecies>
      <!-- A molecule that crosses a border becomes the species of the same name on the other side. -->
      <species id="free_cytoplasm" name="free" compartment="cytoplasm" initialAmount="40" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="nucleoid" rate="D_free"/>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="free_nucleoid" name="free" compartment="nucleoid" initialAmount="15" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="nucleoid" rate="D_free"/>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="bound" name="bound" compartment="nucleoid" initialAmount="45" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="nucleoid" rate="D_bound"/>
        </MesoRD:species></annotation>
      </species>
    </listOfSpecies>

    <listOfParameters>
      <parameter id="D_free" value="3" units="um2ps"/>
      <parameter id="D_bound" value="0.05" units="um2ps"/>
      <parameter id="k_bind" value="30" units="ps"/>
      <parameter id="k_release" value="10" units="ps"/>
    </listOfParameters>

    <listOfReactions>
      <reaction id="bind" reversible="false">
        <listOfReactants><speciesReference species="free_nucleoid"/></listOfReactants>
        <listOfProducts><speciesReference species="bound"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_bind</ci><ci>free_nucleoid</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="release" reversible="false">
        <listOfReactants><speciesReference species="bound"/></listOfReactants>
        <listOfProducts><speciesReference species="free_nucleoid"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_release</ci><ci>bound</ci></apply>
        </math></kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
