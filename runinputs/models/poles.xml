<?xml version="1.0" encoding="UTF-8"?>
<!--
  A protein that binds receptors at the poles of E. coli, after Lindén et al., Bioinformatics 32:2394 (2016).
  The outer 35 nm of the cell are its membrane layer. The receptors are in the caps, and never run out.
  The paper gives the radii, rates and copy number. The length, 4 um, and the caps' height, 150 nm, are chosen here.
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:MesoRD="http://www.icm.uu.se" level="2" version="4">
  <model id="poles">
    <listOfUnitDefinitions>
      <unitDefinition id="um">
        <listOfUnits><unit kind="metre" scale="-6"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="ps">
        <listOfUnits><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>

    <listOfCompartments>
      <compartment id="cytoplasm">
        <annotation><MesoRD:csg>
          <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
            <MesoRD:union>
              <MesoRD:cylinder radius="0.465" height="3" units="um"/>
              <MesoRD:translation y="-1.5" units="um"><MesoRD:sphere radius="0.465" units="um"/></MesoRD:translation>
              <MesoRD:translation y="1.5" units="um"><MesoRD:sphere radius="0.465" units="um"/></MesoRD:translation>
            </MesoRD:union>
          </MesoRD:rotation>
        </MesoRD:csg></annotation>
      </compartment>
      <compartment id="caps">
        <annotation><MesoRD:csg>
          <MesoRD:difference>
            <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
              <MesoRD:union>
                <MesoRD:cylinder radius="0.5" height="3" units="um"/>
                <MesoRD:translation y="-1.5" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
                <MesoRD:translation y="1.5" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
              </MesoRD:union>
            </MesoRD:rotation>
            <MesoRD:compartment id="cytoplasm"/>
            <MesoRD:box x="3.7" y="2" z="2" units="um"/>
          </MesoRD:difference>
        </MesoRD:csg></annotation>
      </compartment>
      <compartment id="membrane">
        <annotation><MesoRD:csg>
          <MesoRD:difference>
            <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
              <MesoRD:union>
                <MesoRD:cylinder radius="0.5" height="3" units="um"/>
                <MesoRD:translation y="-1.5" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
                <MesoRD:translation y="1.5" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
              </MesoRD:union>
            </MesoRD:rotation>
            <MesoRD:compartment id="cytoplasm"/>
            <MesoRD:compartment id="caps"/>
          </MesoRD:difference>
        </MesoRD:csg></annotation>
      </compartment>
    </listOfCompartments>

    <listOfSpecies>
      <species id="free_cytoplasm" name="free" compartment="cytoplasm" initialAmount="108" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
          <MesoRD:diffusion compartment="caps" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="free_membrane" name="free" compartment="membrane" initialAmount="17" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
          <MesoRD:diffusion compartment="caps" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="free_caps" name="free" compartment="caps" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
          <MesoRD:diffusion compartment="caps" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="bound" name="bound" compartment="caps" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="caps" rate="D_bound"/>
        </MesoRD:species></annotation>
      </species>
    </listOfSpecies>

    <listOfParameters>
      <parameter id="D_free" value="2.5" units="um2ps"/>
      <parameter id="D_bound" value="0.01" units="um2ps"/>
      <parameter id="k_bind" value="20" units="ps"/>
      <parameter id="k_release" value="0.01" units="ps"/>
    </listOfParameters>

    <listOfReactions>
      <reaction id="bind" reversible="false">
        <listOfReactants><speciesReference species="free_caps"/></listOfReactants>
        <listOfProducts><speciesReference species="bound"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_bind</ci><ci>free_caps</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="release" reversible="false">
        <listOfReactants><speciesReference species="bound"/></listOfReactants>
        <listOfProducts><speciesReference species="free_caps"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_release</ci><ci>bound</ci></apply>
        </math></kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
